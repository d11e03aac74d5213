"""Faults, and how they are injected into a lab or a deployment.

`model` says what a fault is, and `victims` makes faults from what the user has written. An `Injector`, from
`in_lab` or `in_deployment`, turns a fault into `Action`s on one machine. There a `holder` process carries
them out, and undoes them when it is told to or when it stops hearing from the operator.
"""
