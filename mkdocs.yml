site_name: botorch_extreme
site_description: The output distribution of an expensive simulator, far tails included.
use_directory_urls: false  # so that site/index.html also opens from the disk

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections, navigation.footer]

nav:
  - Start: index.md
  - Use:
      - Studies in Python: studies.md
      - In an Ax loop: ax.md
      - In a BoTorch loop: botorch.md
      - The command line: command-line.md
      - Case folders and results: solvers.md
      - Clusters: clusters.md
      - Curves and quantities: quantities.md
      - Limits and verdicts: reliability.md
      - Choosing a design: design.md
      - Stochastic simulators: stochastic.md
      - Coarse and fine runs: fidelities.md
      - Inputs: inputs.md
      - Inputs from measurements: records.md
      - Many inputs, fields and gradients: many-inputs.md
      - Tables: tables.md
      - The answer: answer.md
      - The report: report.md
  - Tutorials:
      - Overview: tutorials.md
      - tutorials/1_the_idea.md
      - tutorials/2_botorch_loop.md
      - tutorials/3_ax_loop.md
      - tutorials/4_oscillator.md
      - tutorials/5_platform.md
      - tutorials/6_fifty_year_crest.md
      - tutorials/7_particle_tank.md
      - tutorials/8_system_verdict.md
      - tutorials/9_sizing_in_ax.md
  - Applications:
      - The oscillator: oscillator.md
      - Waves: waves.md
      - The platform: platform.md
      - The wave tank: tank.md
  - Background:
      - The method: method.md
      - Benchmarks: benchmarks.md
      - What it cannot do: limits.md
  - Reference:
      - Glossary: glossary.md
      - Options: options.md
      - Study files and commands: study-file.md
      - API: api.md
      - The journal: journal.md
      - Map of the code: code-map.md

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

hooks:
  - scripts/notebook_pages.py

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true, toc_depth: 3}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: google
            docstring_options: {warn_missing_types: false}
            docstring_section_style: list
            extensions: [scripts/docstring_examples.py]
            filters: ["!^_"]
            heading_level: 3
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false
