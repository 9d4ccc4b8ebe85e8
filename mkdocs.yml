site_name: abpkit
strict: true
theme: readthedocs
validation:
  anchors: warn
  omitted_files: warn
nav:
  - index.md
  - Tutorials: [tutorial-core.md, tutorial-log.md, tutorial-maps.md, tutorial-pictures.md]
  - Guides: [timeseries.md, recover.md, sound.md, maps.md, scans.md, tables.md, synthesize.md, report.md, plugins.md, research.md]
  - Look-up: [glossary.md, reference.md, api.md, reading.md, plan.md, gaps.md, files.md, scale.md, checkpoint.md]
  - Background: [method.md, architecture.md, new-kind.md, results.md]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_source: false
            docstring_options: {warn_missing_types: false}
