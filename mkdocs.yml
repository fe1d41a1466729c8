site_name: fastfish
site_dir: build/site
use_directory_urls: false
strict: true
hooks: [docs/fences.py]
exclude_docs: |
  *.py
  __pycache__/
validation:
  anchors: warn
  omitted_files: warn
theme:
  name: material
  font: false
  features: [navigation.sections, content.code.copy]
markdown_extensions: [tables, pymdownx.highlight, pymdownx.superfences, toc]
nav:
  - Start: index.md
  - Tutorial: tutorial.md
  - gallery.md
  - from-other-solvers.md
  - Guides: [maps.md, delays.md, pictures.md, fitting.md, risk.md, ages.md, assessments.md, policy.md, large-sweeps.md]
  - Reference: [model-files.md, tables.md, commands.md, python.md, reference.md, results.md, models.md]
  - Inside: [methods.md, performance.md, architecture.md]
