"""The goals in ``cst``: matRad's classes, their reader, and what protocols are made of them."""
