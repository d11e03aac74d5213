"""Installs each top-level folder that is a Python package as a subpackage of `distcache`.

setuptools finds the packages inside those folders by itself. All other settings are in pyproject.toml.
"""

from pathlib import Path

from setuptools import setup

ROOT_PACKAGE = "app"
# The playbooks have no __init__.py, which would hide Ansible's own package from a command run here.
folders = {"ansible", *(path.parent.name for path in Path().glob("*/__init__.py"))} - {ROOT_PACKAGE}

setup(package_dir={"distcache": ROOT_PACKAGE, **{f"distcache.{name}": name for name in sorted(folders)}})
