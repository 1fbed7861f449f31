"""The light network's stabilised backward pass, for the gradient of its weights.

It takes a block at a time, since each sample's gradient is limited by the batch's mean. The kernel
is plain scalar code in double precision. A gradient of a complex number is twice Wirtinger's.
"""
