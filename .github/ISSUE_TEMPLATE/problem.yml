name: A problem
description: An error, a wrong answer or a slow solve.
body:
  - type: textarea
    id: what
    attributes:
      label: What happened, and what did you expect?
      description: Include the whole traceback or warning, and what `print(result.plan)` shows.
    validations:
      required: true
  - type: textarea
    id: code
    attributes:
      label: Code or command that shows it
      description: If you cannot share the data, give its shape, type and number of nonzeros.
      render: python
    validations:
      required: true
  - type: textarea
    id: doctor
    attributes:
      label: The output of `rcgls doctor`
      description: If the install itself failed, give the output of `pip install -v` instead.
      render: text
    validations:
      required: true
