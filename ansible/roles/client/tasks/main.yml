# The library and the load generator come with the software role.
- name: Set up the data interface
  ansible.builtin.import_role: {name: service}
  vars:
    service_part: client
    service_units: "{{ plan.units | selectattr('role', 'eq', 'link') | list }}"
