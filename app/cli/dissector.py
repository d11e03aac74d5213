"""`distcache dissector`: locate the Wireshark dissector."""

from importlib.resources import files

from distcache.cli import output
from distcache.cli.output import JsonFlag


def dissector(as_json: JsonFlag = False) -> None:
    """Print the path of the Wireshark dissector, for `wireshark -X lua_script:PATH`."""
    path = str(files("distcache.core.protocol") / "distcache.lua")
    if as_json:
        output.print_json({"path": path})
    else:
        print(path)
