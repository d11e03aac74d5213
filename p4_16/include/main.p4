// Assembles the pipeline: parser, Ingress and deparser, then an empty egress. Every program includes this
// file last, once it has defined Ingress.
Pipeline(IngressParser(), Ingress(), IngressDeparser(), EgressParser(), Egress(), EgressDeparser()) pipe;
Switch(pipe) main;
