load_from:
  - python_module:
      module_name: lossbook.pipelines.definitions
      location_name: lossbook
