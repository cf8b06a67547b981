"""Read a YAML file into typed and checked settings.

Start with `schema`, which declares every key. The values that are more than a word or a number have their types in
`specs`, and their parsers in `parsers`. `yaml_text` reads and writes the YAML itself, and `loader` takes a file, with
the command line's overrides, to a `Config`. Once the data are read, `choice` finds the shapes and landmarks it names.
"""
