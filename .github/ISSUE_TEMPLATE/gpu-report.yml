name: A GPU report
description: How the CUDA code behaves on your device, whether well or badly.
body:
  - type: textarea
    id: report
    attributes:
      label: The report
      description: >-
        Run `make bench-gpu` and paste `gpu-report.md`. If that fails or takes too long, the output
        of `rcgls doctor` is still useful.
    validations:
      required: true
  - type: textarea
    id: tests
    attributes:
      label: The last lines of `make test-gpu`
      render: text
