"""The software switch's compiler, from P4_16 to C.

`preprocess.py` and `parse.py` turn the text into the tree of `syntax.py`. `pipeline.py` then checks that tree
and emits C in a single walk, which inlines every call.
"""
