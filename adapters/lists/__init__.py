"""The planner's own lists: outages, subsystems and monitored elements."""
