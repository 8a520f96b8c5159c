site_name: mixmodels
site_description: Mixture models for incomplete data
strict: true
use_directory_urls: false
validation:
  anchors: warn
  omitted_files: warn
  unrecognized_links: warn
exclude_docs: "*.py"
hooks: [docs/generated.py]

theme:
  name: material
  font: false
  features: [navigation.sections, content.code.copy]

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true, toc_depth: 3}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_section_style: list
            # A docstring's line may describe several parameters, and leave a type unsaid.
            docstring_options: {warn_unknown_params: false, warn_missing_types: false}
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            inherited_members: true
            members_order: source
            filters: ["!^_"]
            heading_level: 2

nav:
  - Home: index.md
  - Tutorial:
      - notebooks/1-quick-start.md
      - notebooks/8-a-survey.md
      - notebooks/10-latent-classes.md
      - coming-from.md
  - How to:
      - Fill a spreadsheet: command.md
      - Fill a table in Python: imputation.md
      - Pool, test and check: analysis.md
      - Use a table's structure: structure.md
      - Choose the number of clusters: choosing.md
      - Find latent classes and profiles: latent-classes.md
      - Check convergence: diagnostics.md
      - Extend a model in PyMC: pymc.md
      - Model ratings and censored values: intervals.md
      - Plot: plots.md
      - Use scikit-learn: scikit-learn.md
      - Work on large tables: large-tables.md
  - Models:
      - models.md
      - notebooks/2-gaussian-mixture.md
      - notebooks/3-cluster-weighted.md
      - notebooks/4-class-conditional.md
      - notebooks/5-skew-normal.md
      - notebooks/9-censored-heavy-and-wide.md
      - notebooks/6-choosing-a-model.md
      - notebooks/7-extending-a-model.md
  - Reference:
      - At a glance: interface.md
      - Functions and classes: reference/mixmodels.md
      - plots: reference/plots.md
      - sklearn: reference/sklearn.md
      - datasets: reference/datasets.md
      - files.md
      - saved-fits.md
      - data.md
  - Project:
      - benchmarks.md
      - papers.md
      - architecture.md
      - contributing.md
