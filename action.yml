name: atomicity
description: Find atomicity bugs and deadlocks in threaded Python, and annotate the pull request.
branding:
  icon: lock
  color: blue

inputs:
  paths:
    description: Files and folders to check, one a line. The default is the working directory.
    default: ""
  diff:
    description: Report only what changed since this ref. Needs a checkout with `fetch-depth` 0.
    default: ""
  baseline:
    description: A file of accepted findings. The default is the project's setting.
    default: ""
  fail-on:
    description: note, warning, error or never. The default is the project's setting, else warning.
    default: ""
  sarif:
    description: Also write the findings to this SARIF file.
    default: ""
  working-directory:
    description: The folder of the project.
    default: "."
  python-version:
    description: The Python that runs the checker. The job's own Python is left as it is.
    default: "3.13"

runs:
  using: composite
  steps:
    - id: python
      uses: actions/setup-python@v5
      with:
        python-version: ${{ inputs.python-version }}
        update-environment: false

    - id: install
      name: Install atomicity
      shell: bash
      env:
        PYTHON: ${{ steps.python.outputs.python-path }}
      run: |
        venv="$RUNNER_TEMP/atomicity"
        "$PYTHON" -m venv "$venv"
        if [ -d "$venv/Scripts" ]; then bin="$venv/Scripts"; else bin="$venv/bin"; fi
        "$bin/python" -m pip install --quiet --disable-pip-version-check "$GITHUB_ACTION_PATH"
        echo "command=$bin/atomicity" >> "$GITHUB_OUTPUT"

    - id: check
      name: Check
      shell: bash
      working-directory: ${{ inputs.working-directory }}
      # Inputs arrive through the environment, so that the shell never reads a branch's name as code.
      env:
        ATOMICITY: ${{ steps.install.outputs.command }}
        PATHS: ${{ inputs.paths }}
        DIFF: ${{ inputs.diff }}
        BASELINE: ${{ inputs.baseline }}
        FAIL_ON: ${{ inputs.fail-on }}
        SARIF: ${{ inputs.sarif }}
      run: |
        arguments=()
        if [ -n "$DIFF" ]; then arguments+=("--diff=$DIFF"); fi
        if [ -n "$BASELINE" ]; then arguments+=("--baseline=$BASELINE"); fi
        if [ -n "$FAIL_ON" ]; then arguments+=("--fail-on=$FAIL_ON"); fi
        arguments+=(--)
        while IFS= read -r path; do
          if [ -n "$path" ]; then arguments+=("$path"); fi
        done <<< "$PATHS"

        status=0
        "$ATOMICITY" check --format=github "${arguments[@]}" || status=$?
        if [ -n "$SARIF" ]; then
          "$ATOMICITY" check --format=sarif "--output=$SARIF" "${arguments[@]}" || status=$?
        fi
        exit "$status"
