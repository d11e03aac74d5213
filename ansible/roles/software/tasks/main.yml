- name: Make the users
  ansible.builtin.user:
    name: "{{ item }}"
    comment: DistCache
    system: true
    create_home: false
    home: /nonexistent
    shell: /usr/sbin/nologin
  loop: "{{ plan.units | map(attribute='user') | difference(preflight_facts.users) | sort }}"

- name: Place the scripts and the settings
  distcache_files:
    entries:
      - {path: /opt/distcache, mode: "0755"}
      - {path: /opt/distcache/bin, mode: "0755"}
      - {path: /opt/distcache/incoming, mode: "1733"}
      - {path: /etc/distcache, mode: "0755"}
      - {path: /etc/distcache/private, mode: "0755"}
      - {path: /var/lib/distcache, mode: "0755"}
      - {path: /etc/distcache/init, mode: "0644", content: "{{ preflight_facts.init }}\n"}
      - {path: /etc/distcache/ca.crt, mode: "0644", content: "{{ plans.authority }}"}
      - path: /etc/distcache/supervisord.conf
        mode: "0644"
        content: "{{ lookup('file', 'supervisord.conf') }}\n"
      - {path: /opt/distcache/bin/boot, mode: "0755", content: "{{ lookup('file', 'boot') }}\n"}
      - {path: /opt/distcache/bin/install, mode: "0755", content: "{{ lookup('file', 'install') }}\n"}
      - {path: /opt/distcache/bin/link, mode: "0755", content: "{{ lookup('file', 'link') }}\n"}
      - {path: /opt/distcache/bin/service, mode: "0755", content: "{{ lookup('file', 'service') }}\n"}
      - path: /opt/distcache/bin/distcache
        mode: "0755"
        content: "{{ lookup('template', 'command.j2', template_vars={'module': 'distcache'}) }}"
      # `install` copies it to bin/step, together with the switch to the release that has its module.
      - path: /opt/distcache/step.next
        mode: "0755"
        content: "{{ lookup('template', 'command.j2', template_vars={'module': 'distcache.deploy.node.steps'}) }}"

- name: Ship the wheels
  ansible.builtin.copy:
    src: "{{ item.archive }}"
    dest: "{{ item.folder }}.tar"
    mode: "0644"
  vars:
    # Where the remains of an interrupted copy are deleted.
    ansible_remote_tmp: "{{ '/tmp' if ansible_check_mode else '/opt/distcache/incoming' }}"
  loop: "{{ plan.layers | rejectattr('folder', 'in', preflight_facts.layers) | list }}"
  loop_control: {label: "{{ item.folder }}"}

- name: Install them
  ansible.builtin.command:
    argv: "{{ ['/opt/distcache/bin/install', 'layers', preflight_facts.python] + software_folders }}"
  vars:
    software_folders: "{{ plan.layers | map(attribute='folder') | list }}"
  register: software_installed
  changed_when: software_installed.stdout | length > 0

- name: Have supervisor start at boot
  ansible.builtin.command: /opt/distcache/bin/boot install
  when: preflight_facts.init == 'supervisor'
  register: software_boot
  changed_when: software_boot.stdout is search('^(installed|removed) ', multiline=true)
