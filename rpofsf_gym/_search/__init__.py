"""Everything that only proposes: the offline synthesis and the online planner."""
