site_name: jaxrn
strict: true
theme: readthedocs
validation:
  omitted_files: warn
  anchors: warn
nav:
  - index.md
  - Models: [model-text.md, sbml.md, games.md, discrete.md]
  - Simulation and analysis: [simulation.md, pclna.md, analysis.md, oscillations.md]
  - Inference: [fitting.md, petab.md, studies.md, small-counts.md, checking.md, sensitivity.md, numpyro-and-diffrax.md]
  - Reference: [files.md, hardware.md, benchmarks.md, architecture.md, reference.md]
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
