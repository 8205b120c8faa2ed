"""The paper's experiments and some more. docs/studies.md gives the method and the findings."""
