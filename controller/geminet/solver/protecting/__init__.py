"""The method that protects a plan: pairs shift traffic, under a price for each link and failure.

Just after a failure, a pair shares its traffic among its surviving paths in the old proportions.
With none left it is **stranded**, and follows ECMP over what remains. So a path with a single slot
carries next to nothing until a failure makes it the pair's only one.
"""
