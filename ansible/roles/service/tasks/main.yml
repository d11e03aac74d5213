# Sets up the units of `service_units`, and starts none of them.
- name: Make the services' folders
  ansible.builtin.file:
    path: "{{ item.1 }}/{{ item.0.name }}"
    state: directory
    owner: "{{ item.0.user }}"
    group: root
    mode: "0700"
  loop: "{{ service_units | product(['/etc/distcache/private', '/var/lib/distcache']) | list }}"
  loop_control: {label: "{{ item.1 }}/{{ item.0.name }}"}

- name: Place their certificates and keys
  ansible.builtin.copy:
    src: "{{ item.1.source }}"
    dest: /etc/distcache/private/{{ item.0.name }}/{{ item.1.name }}
    owner: "{{ item.0.user }}"
    group: root
    mode: "0400"
  diff: false
  loop: "{{ service_units | subelements('secrets') }}"
  loop_control: {label: "{{ item.0.name }}/{{ item.1.name }}"}

- name: Write their units
  ansible.builtin.template:
    src: "{{ preflight_facts.init }}.j2"
    dest: "{{ service_places[preflight_facts.init] | format(item.name) }}"
    mode: "0644"
  vars:
    service_places:
      systemd: /etc/systemd/system/distcache-%s.service
      supervisor: /etc/distcache/distcache-%s.conf
    service_command: "{{ ['/opt/distcache/bin/service', 'run', item.name] + item.command }}"
  loop: "{{ service_units }}"
  loop_control: {label: "{{ item.name }}"}
