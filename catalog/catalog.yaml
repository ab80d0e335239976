# The way into any study from intake:
#
#   intake.open_catalog("catalog/catalog.yaml")(study="my-output").stacks.read().search(stain="PLP")
version: 2
metadata: {}
aliases:
  stacks: stacks
data: {}
user_parameters:
  study:
    cls: intake.readers.user_parameters:SimpleUserParameter
    dtype: str
    default: demo-output
    description: The output folder of `histozarr run`.
entries:
  stacks:
    reader: histozarr.study.readers:CatalogReader
    output_instance: histozarr.study:Catalog
    kwargs:
      folder: "{study}"
    metadata:
      description: The study's aligned stacks, as a mapping that can be searched.
    user_parameters: {}
