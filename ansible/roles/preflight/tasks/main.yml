# Raw, as the machine may have no Python that Ansible can use.
- name: Check SSH, sudo, Python, the SDE, interfaces and ports  # noqa: no-free-form
  ansible.builtin.raw: >-
    sh -c {{ lookup('file', 'preflight.sh') | quote }} preflight
    {{ lookup('file', 'examine.py') | quote }} {{ distcache_needs | combine(preflight_shared) | to_json | quote }}
    {{ distcache_needs.pythons | map('quote') | join(' ') }}
  check_mode: false
  changed_when: false
  register: preflight_result
  vars:
    preflight_shared:
      sde_checks: "{{ lookup('file', role_path ~ '/../../../tofino/sde/checks.py') }}"

- name: Read what is deployed  # noqa: no-free-form
  ansible.builtin.raw: >-
    sh -c {{ lookup('file', 'preflight.sh') | quote }} preflight {{ lookup('file', 'survey.py') | quote }} ''
    {{ distcache_needs.pythons | map('quote') | join(' ') }}
  check_mode: false
  changed_when: false
  register: preflight_read

- name: Keep what was found
  ansible.builtin.set_fact:
    preflight_survey: "{{ preflight_read.stdout | regex_search('(?<=facts: ).*') | trim | from_json }}"
    preflight_facts: "{{ preflight_found }}"
    ansible_python_interpreter: "{{ preflight_found.python }}"
  vars:
    preflight_found: "{{ preflight_result.stdout | regex_search('(?<=facts: ).*') | trim | from_json }}"
