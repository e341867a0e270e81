"""What to do with a run: rankings, the plan, retargeting, and measuring what they buy."""
