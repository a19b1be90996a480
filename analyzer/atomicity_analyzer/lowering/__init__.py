"""One walk of a syntax tree into facts. `lowering.module.lower` is the way in."""
