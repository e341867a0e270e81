"""Our own passes through small convolutional networks, with one image per vector lane.

The frameworks vectorize over channels, and so lose where a layer has only 8 to 64. Here 8 or 16
images pass through the whole network together, every multiplication fills a vector whatever the
layer's shape, and the activations stay in the cache.
"""
