"""The packet layer of JPEG 2000 Part 1 (ITU-T T.800); OpenJPEG does the wavelet and block coding.

``markers`` reads and writes the headers, ``packets`` the packets between them, ``codestream`` cuts
and merges code-blocks, and ``openjpeg`` goes from pixels to a codestream and back.
"""
