site_name: jaxrn
strict: true
theme: readthedocs
validation:
  omitted_files: warn
  anchors: warn
nav:
  - index.md
  - Write a model: [model-text.md, sbml.md, games.md, discrete.md]
  - Simulate and analyse: [simulation.md, pclna.md, analysis.md, oscillations.md]
  - Fit: [fitting.md, files.md, studies.md, small-counts.md, petab.md]
  - Check and plan: [checking.md, sensitivity.md]
  - Run and extend: [hardware.md, numpyro-and-diffrax.md, architecture.md]
  - Reference: [benchmarks.md, reference.md]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            show_root_heading: true
            show_source: false
            show_bases: false
            merge_init_into_class: true
            members_order: source
            filters: ["!^_"]
            docstring_options: {warn_missing_types: false, warn_unknown_params: false}
