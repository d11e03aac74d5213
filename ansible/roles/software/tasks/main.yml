- name: Make the users
  ansible.builtin.user:
    name: "{{ item }}"
    comment: DistCache
    system: true
    create_home: false
    home: /nonexistent
    shell: /usr/sbin/nologin
  loop: "{{ plan.units | map(attribute='user') | reject('eq', 'root') | unique | list }}"

- name: Make the folders
  ansible.builtin.file:
    path: "{{ item }}"
    state: directory
    mode: "0755"
  loop: [/opt/distcache/bin, /etc/distcache/private, /var/lib/distcache]

- name: Place the scripts
  ansible.builtin.copy:
    src: "{{ item }}"
    dest: /opt/distcache/bin/{{ item }}
    mode: "0755"
  loop: [install, link, service]

- name: Look for the software
  ansible.builtin.find:
    paths: /opt/distcache
    patterns: complete
    recurse: true
    depth: 2
  register: software_present

- name: Ship the wheels
  ansible.builtin.copy:
    src: "{{ item.archive }}"
    dest: "{{ item.folder }}.tar"
    mode: "0644"
  when: item.folder not in software_present.files | map(attribute='path') | map('dirname')
  loop: "{{ plan.layers }}"
  loop_control: {label: "{{ item.folder }}"}

- name: Install them
  ansible.builtin.command:
    argv: "{{ ['/opt/distcache/bin/install', 'layers', preflight_facts.python] + plan.layers | map(attribute='folder') | list }}"
  register: software_installed
  changed_when: software_installed.stdout | length > 0

- name: Write the settings and the commands
  ansible.builtin.template:
    src: "{{ item.src }}"
    dest: "{{ item.dest }}"
    mode: "{{ item.mode | default('0644') }}"
  loop:
    - {src: init.j2, dest: /etc/distcache/init}
    - {src: ca.crt.j2, dest: /etc/distcache/ca.crt}
    - {src: command.j2, dest: /opt/distcache/bin/distcache, mode: "0755", module: distcache}
    - {src: command.j2, dest: /opt/distcache/bin/step, mode: "0755", module: distcache.lab.deployed.steps}
  loop_control: {label: "{{ item.dest }}"}

- name: Write supervisor's settings
  ansible.builtin.copy:
    src: supervisord.conf
    dest: /etc/distcache/supervisord.conf
    mode: "0644"
  when: preflight_facts.init == 'supervisor'
