"""Reading users' own tables, in the formats and the disorder in which they are saved."""
