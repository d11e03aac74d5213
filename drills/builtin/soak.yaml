version: 1
description: random faults
soak: {duration: 10m}
