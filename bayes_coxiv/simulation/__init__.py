"""The paper's scenarios, and repeated studies of any design."""
