site_name: gamncv
theme: readthedocs
hooks: [.ci/pages.py]
not_in_nav: /vignettes/
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            extensions: [.ci/pages.py:Examples]
            show_root_heading: true
            show_source: false
            show_bases: false
            heading_level: 3
            docstring_options: {warn_unknown_params: false, warn_missing_types: false}
nav:
  - index.md
  - Fitting:
      - first-fit.md
      - data.md
      - formulas.md
      - grouped-data.md
      - families.md
      - neighbourhoods.md
      - big-data.md
      - own-basis.md
  - After the fit:
      - checking.md
      - effects.md
      - comparing.md
      - saving.md
      - scikit-learn.md
  - Other methods:
      - constraints.md
      - correlation.md
      - local.md
  - Evidence:
      - calibration.md
      - performance.md
      - papers.md
  - Look up:
      - coming-from-mgcv.md
      - method.md
      - limits.md
      - reference.md
      - contributing.md
      - credits.md
