- id: atomicity
  name: atomicity
  description: Find atomicity bugs and deadlocks in threaded Python.
  entry: atomicity check
  language: python
  types: [python]
  # A change to one file can bring a finding to another, so the whole project is checked, from its cache.
  pass_filenames: false
  require_serial: true
