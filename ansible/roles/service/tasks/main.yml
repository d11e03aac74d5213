# Writes the files of the units in `service_units`, and starts none of them.
- name: "Place the units, certificates and keys: {{ service_part }}"
  distcache_files:
    entries: "{{ lookup('template', 'entries.yml.j2') | from_yaml }}"
  when: service_units | length > 0
