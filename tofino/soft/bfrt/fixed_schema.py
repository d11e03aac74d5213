"""The bfrt.json of the chip's fixed tables: those that the software switch has, and the fields it can fill.

Names, ids and types are bf_switchd's, but for the tables under `soft.`, which no chip has.
"""

from __future__ import annotations

from typing import Any

from distcache.tofino.soft.tunnels import DROP_REASONS, MAX_PEERS

Json = dict[str, Any]

_CHOICES = {
    "speed": [
        f"BF_SPEED_{one}" for one in ("NONE", "1G", "10G", "25G", "40G", "50G", "100G", "200G", "400G")
    ],
    "fec": [f"BF_FEC_TYP_{one}" for one in ("NONE", "FIRECODE", "REED_SOLOMON", "FC", "RS")],
    "negotiation": ["PM_AN_DEFAULT", "PM_AN_FORCE_ENABLE", "PM_AN_FORCE_DISABLE"],
    "loopback": [
        f"BF_LPBK_{one}" for one in ("NONE", "MAC_NEAR", "MAC_FAR", "PCS_NEAR", "SERDES_NEAR", "SERDES_FAR")
    ],
    "priority": ["LOW", *"01234567", "HIGH"],
    "unit": ["PPS", "BPS"],
    "provisioning": ["UPPER", "LOWER", "MIN_ERROR"],
}

_PORT_KEY = "1 $DEV_PORT uint32"
_TM_PORT_KEY = "1 dev_port uint32"
_QUEUE_KEY = "1 pg_id uint8, 2 pg_queue uint8"


def fixed_schema(generation: int) -> Json:
    """Build the schema for Tofino 1 or 2.

    Below, a field is written "id name type"; "[]" marks a list, and "ro" a field that is read-only.
    """
    chip, second = f"tf{generation}", generation == 2
    queues = 1152 if second else 576
    tables = [
        _table(
            "$PORT",
            0xFF010001,
            "PortConfigure",
            256,
            _PORT_KEY,
            """1 $SPEED speed, 2 $FEC fec, 3 $N_LANES uint32, 4 $PORT_ENABLE bool,
            5 $AUTO_NEGOTIATION negotiation, 6 $LOOPBACK_MODE loopback, 7 $TX_MTU uint32, 8 $RX_MTU uint32,
            21 $IS_VALID bool ro, 22 $IS_INTERNAL bool ro, 23 $CONN_ID uint32 ro, 24 $CHNL_ID uint32 ro,
            25 $PORT_UP bool ro, 26 $PORT_NAME string ro""",
        ),
        _table(
            "$PORT_STAT",
            0xFF010002,
            "PortStat",
            256,
            _PORT_KEY,
            """1 $FramesReceivedOK uint64, 2 $FramesReceivedAll uint64, 6 $OctetsReceived uint64,
            33 $FramesTransmittedOK uint64, 34 $FramesTransmittedAll uint64,
            37 $OctetsTransmittedTotal uint64""",
        ),
        _table(
            "$PORT_HDL_INFO",
            0xFF010003,
            "PortHdlInfo",
            256,
            "1 $CONN_ID uint32, 2 $CHNL_ID uint32",
            "1 $DEV_PORT uint32 ro",
        ),
        _table(
            "$PORT_STR_INFO", 0xFF010005, "PortStrInfo", 256, "1 $PORT_NAME string", "1 $DEV_PORT uint32 ro"
        ),
        _table(
            f"{chip}.dev.device_configuration",
            0xFF060001,
            "DevConfigure",
            1,
            "",
            """1 sku string ro, 2 num_pipes uint32 ro, 3 num_stages uint32 ro, 4 num_max_ports uint32 ro,
            5 num_front_ports uint32 ro, 6 pcie_cpu_port uint32 ro, 7 eth_cpu_port_list uint32[] ro,
            8 internal_port_list uint32[] ro, 9 external_port_list uint32[] ro,
            10 recirc_port_list uint32[] ro, 14 flow_learn_timeout_usec uint32""",
        ),
        _table(
            f"{chip}.pktgen.port_cfg",
            0xFF030001,
            "PktgenPortCfg",
            256,
            _TM_PORT_KEY,
            "1 recirculation_enable bool, 2 pktgen_enable bool",
        ),
        _table(
            f"{chip}.tm.port.cfg",
            0xFF050010,
            "TmPortCfg",
            288,
            _TM_PORT_KEY,
            """1 pg_id uint8 ro, 2 pg_port_nr uint8 ro, 3 port_queues_count uint8 ro,
            4 ingress_qid_map uint8[] ro, 5 egress_qid_queues uint8[] ro""",
        ),
        _table(
            f"{chip}.tm.port.sched_cfg",
            0xFF050016,
            "TmPortSchedCfg",
            288,
            _TM_PORT_KEY,
            "1 max_rate_enable bool",
        ),
        _table(
            f"{chip}.tm.port.sched_shaping",
            0xFF050017,
            "TmPortSchedShaping",
            288,
            _TM_PORT_KEY,
            "1 unit unit, 2 provisioning provisioning, 3 max_rate uint32, 4 max_burst_size uint32",
        ),
        _table(
            f"{chip}.tm.queue.sched_cfg",
            0xFF050025,
            "TmQueueSchedCfg",
            4 * queues,
            _QUEUE_KEY,
            f"""1 min_priority priority, 2 min_rate_enable bool, 3 dwrr_weight uint16,
            4 max_priority priority, 5 max_rate_enable bool, {7 if second else 6} scheduling_enable bool""",
        ),
        _table(
            f"{chip}.tm.queue.sched_shaping",
            0xFF050026,
            "TmQueueSchedShaping",
            4 * queues,
            _QUEUE_KEY,
            """1 unit unit, 2 provisioning provisioning, 3 min_rate uint32, 4 min_burst_size uint32,
            5 max_rate uint32, 6 max_burst_size uint32""",
        ),
        _table(
            f"{chip}.tm.counter.queue",
            0xFF050043,
            "TmCounterQueue",
            queues,
            _QUEUE_KEY,
            "1 drop_count_packets uint64, 2 usage_cells uint64 ro, 3 watermark_cells uint64",
        ),
        _table(
            "soft.port.impairment",
            0xFF7F0001,
            "SoftPortImpairment",
            288,
            _TM_PORT_KEY,
            "1 tx_loss_ppm uint32, 2 rx_loss_ppm uint32, 3 tx_delay_us uint32, 4 rx_delay_us uint32",
        ),
        _table(
            "soft.tunnel.endpoint",
            0xFF7F0002,
            "SoftTunnelEndpoint",
            1,
            "",
            "1 id mac, 2 open_port uint32, "
            + ", ".join(f"{number} {reason} uint64 ro" for number, reason in enumerate(DROP_REASONS, 3)),
        ),
        _table(
            "soft.tunnel.peer",
            0xFF7F0003,
            "SoftTunnelPeer",
            MAX_PEERS,
            "1 id mac",
            """1 dev_port uint32, 2 address uint32, 3 udp_port uint16, 4 unprotected bool,
            5 host_address uint32, 6 gateway uint32, 7 service_port uint16, 8 up bool ro""",
        ),
        _table("soft.clock", 0xFF7F0004, "SoftClock", 1, "", "1 now_ns uint64 ro"),
    ]
    return {"schema_version": "1.0.0", "tables": tables}


def _table(name: str, table_id: int, table_type: str, size: int, key: str, data: str) -> Json:
    return {
        "name": name,
        "id": table_id,
        "table_type": table_type,
        "size": size,
        "key": [
            {**_field(text), "mandatory": True, "match_type": "Exact"} for text in key.split(",") if text
        ],
        "data": [
            {"mandatory": False, "read_only": text.endswith(" ro"), "singleton": _field(text)}
            for text in data.split(",")
        ],
        "supported_operations": [],
        "attributes": [],
    }


def _field(text: str) -> Json:
    number, name, kind = text.split()[:3]
    scalar = kind.removesuffix("[]")
    described: Json = {"type": "bytes", "width": 48} if kind == "mac" else {"type": scalar}
    if kind in _CHOICES:
        described = {"type": "string", "choices": _CHOICES[kind]}
    return {"id": int(number), "name": name, "repeated": kind != scalar, "annotations": [], "type": described}
