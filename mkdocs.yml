site_name: dynrelax
site_description: Diagnose and relax infeasible Pyomo models
strict: true
theme:
  name: readthedocs
  highlightjs: false
validation:
  omitted_files: warn
  anchors: warn
  unrecognized_links: warn
nav:
  - Start:
      - index.md
      - tutorial.md
      - infeasible.md
  - Diagnose:
      - diagnosing.md
      - shapes.md
      - reports.md
      - idaes.md
      - transformation.md
  - Model and control:
      - modelling.md
      - control.md
      - estimating.md
      - hybrid.md
      - fitting.md
      - measurement-files.md
      - adaptive.md
  - Case studies:
      - case-studies.md
      - cases/batch-reactor.md
      - cases/semi-batch-reactor.md
      - cases/cstr.md
      - cases/idaes-flowsheet.md
      - cases/district-heating.md
      - cases/coupled-tanks.md
      - cases/thermal-camera.md
      - cases/glass-forehearth.md
  - Reference:
      - reference.md
      - formats.md
      - method.md
      - benchmarks.md
      - limits.md
      - architecture.md
