"""Why data stay unexplained: the usual mistakes, each tested by a quick fit."""
