"""The paper's experiments and three more. docs/studies.md gives the method and the findings."""
