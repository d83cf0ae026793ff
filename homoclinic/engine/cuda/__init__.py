"""The GPU as a second target of the code generator, with one lane a thread."""
