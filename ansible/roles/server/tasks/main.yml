- name: Set up the data interface, the store and the shim
  ansible.builtin.import_role: {name: service}
  vars:
    service_part: server
    service_units: "{{ plan.units | selectattr('role', 'in', ['link', 'store', 'shim']) | list }}"
