# The tools come from the active environment (pip install -e ".[dev]"), so nothing is downloaded.
repos:
  - repo: local
    hooks:
      - id: ruff-check
        name: ruff check
        entry: ruff check --fix --force-exclude
        language: system
        types_or: [python, jupyter]
      - id: ruff-format
        name: ruff format
        entry: ruff format --force-exclude
        language: system
        types_or: [python, jupyter]
      - id: mypy
        name: mypy
        entry: mypy
        language: system
        files: ^pmfi/
        pass_filenames: false
      - id: deptry
        name: deptry
        entry: deptry pmfi
        language: system
        files: ^(pmfi/|pyproject.toml)
        pass_filenames: false
      - id: import-linter
        name: import-linter
        entry: lint-imports --no-cache
        language: system
        files: ^pmfi/
        pass_filenames: false
