"""The names that the compiler builds in, and those of P4 and TNA that it knows and refuses."""

BUILT_IN_TYPES = (
    *("bool", "int", "packet_in", "packet_out", "Pipeline", "Switch"),
    *("Register", "RegisterAction", "RegisterAction2", "RegisterParam", "Counter", "DirectCounter"),
    *("Meter", "Lpf", "Checksum", "CRCPolynomial", "Hash", "Random", "Digest"),
)

_REFUSED_EXTERNS = (
    *("ActionProfile", "ActionSelector", "SelectorAction", "Alpm", "Atcam", "MathUnit", "Mirror", "Resubmit"),
    *("DirectLpf", "DirectMeter", "DirectRegister", "DirectRegisterAction", "DirectWred", "Wred"),
    *("ParserCounter", "ParserPriority", "RegisterAction3", "RegisterAction4"),
    *("MultiParserPipeline", "MultiParserSwitch"),
)

REFUSED_WORDS = {
    **{name: f"the extern {name}" for name in _REFUSED_EXTERNS},
    "extern": "declaring externs",
    "header_union": "header unions",
    "value_set": "parser value sets",
    "varbit": "varbit",
    "tuple": "tuple types",
    "for": "loops",
}

# These change what a program does. Any other annotation that the compiler does not read guides placement.
REFUSED_ANNOTATIONS = ("@flexible", "@symmetric", "@dynamic_table_key_masks", "@priority", "@field_list")
