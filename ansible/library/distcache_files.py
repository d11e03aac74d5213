"""An Ansible module that makes many small files and folders in one call.

Ansible's `copy` takes two calls for each file, which would add minutes to a deployment.
"""

from __future__ import annotations

import os
import tempfile
from pathlib import Path
from typing import Any

from ansible.module_utils.basic import AnsibleModule

_ENTRY = {
    "path": {"type": "str", "required": True},
    # Without it, the entry is a folder.
    "content": {"type": "str", "no_log": True},
    "owner": {"type": "str", "default": "root"},
    "mode": {"type": "str", "required": True},
}


class _UnloggedModule(AnsibleModule):  # type: ignore[misc]
    """Keeps its arguments out of the machine's log. Ansible's own masking misses a text of several lines."""

    def log(self, *_: object, **__: object) -> None:
        pass


def _place(module: Any, entry: dict[str, Any]) -> bool:
    """Make one file or folder, and return whether that changed anything."""
    path, content = Path(entry["path"]), entry["content"]
    differs = (
        not path.is_dir() if content is None else not path.is_file() or path.read_bytes() != content.encode()
    )
    if differs and module.check_mode:
        return True
    if differs and content is None:
        path.mkdir(0o700)
    elif differs:
        descriptor, draft = tempfile.mkstemp(dir=path.parent, prefix=".")
        with os.fdopen(descriptor, "wb") as file:
            file.write(content.encode())
        _set_access(module, draft, entry)
        Path(draft).replace(path)
    return _set_access(module, str(path), entry) or differs


def _set_access(module: Any, path: str, entry: dict[str, Any]) -> bool:
    changed = module.set_owner_if_different(path, entry["owner"], False)
    return bool(module.set_mode_if_different(path, entry["mode"], changed))


def main() -> None:
    entries = {"type": "list", "elements": "dict", "required": True, "options": _ENTRY}
    module: Any = _UnloggedModule({"entries": entries}, supports_check_mode=True)
    try:
        changed = [entry["path"] for entry in module.params["entries"] if _place(module, entry)]
    except OSError as error:
        module.fail_json(msg=str(error))
    module.exit_json(changed=bool(changed), paths=changed)


if __name__ == "__main__":
    main()
