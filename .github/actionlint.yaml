self-hosted-runner:
  labels: [tofino-sde]
