"""The method that chooses paths: pairs shift traffic, in turn, to the cheapest in the whole graph.

A link's price rises with its load, and each shift stops where two paths cost the same. So every
pair sees what those before it did, and holds only the paths that carry its traffic. What a pair's
listed paths do not carry takes its **base** route: ECMP, or the shortest path.
"""
