# Removes all that deploy.yml made. The data stays in /var/lib/distcache, unless distcache_wipe is true.
- name: Undeploy
  hosts: distcache
  gather_facts: false
  become: true
  tasks:
    # Raw, as a machine may have failed its preflight for want of a Python.
    - name: Stop the services, and remove the software and its users  # noqa: no-free-form
      ansible.builtin.raw: >-
        sh -c {{ lookup('file', 'files/undeploy.sh') | quote }} undeploy
        {{ 'wipe' if distcache_wipe | default(false) | bool else 'keep' }}
      register: undeployed
      changed_when: "'removed' in undeployed.stdout"
