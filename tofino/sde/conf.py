"""Writes the file that tells bf_switchd and tofino-model what to load. Open p4c's driver writes none."""

from __future__ import annotations

import json
from pathlib import Path


def write(path: Path, folder: Path, target: str, program: str) -> None:
    """Write the conf file for a build that will be moved to `folder`.

    Give an absolute path: bf_switchd looks for relative ones under $SDE_INSTALL.
    """
    chip = {
        "instance": 0,
        "chip_family": target,
        "pcie_sysfs_prefix": "/sys/devices/pci0000:00/0000:00:03.0/0000:05:00.0",
        "sds_fw_path": "share/tofino_sds_fw/avago/firmware",
    }
    # With no pipe_scope, it runs in as many pipes as the chip has.
    pipeline = {
        "p4_pipeline_name": "pipe",
        "path": str(folder),
        "context": str(folder / "pipe/context.json"),
        "config": str(folder / f"pipe/{target}.bin"),
    }
    loaded = {"program-name": program, "bfrt-config": str(folder / "bfrt.json"), "p4_pipelines": [pipeline]}
    device = {"device-id": 0, "agent0": "lib/libpltfm_mgr.so", "p4_programs": [loaded]}
    text = json.dumps({"chip_list": [chip], "p4_devices": [device]}, indent=4, ensure_ascii=False)
    path.write_text(text + "\n", "utf-8", "surrogateescape")
