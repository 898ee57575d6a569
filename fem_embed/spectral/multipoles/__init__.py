"""C and E without their matrices, by a fast multipole method on the balls' own harmonics.

The potential of the moments M at a point is Σ M_b r⁻ᵏ Y_b / (l + k), and a local series is Σ N_a rˡ
Y_a. With the `harmonics.addition` T, there are two translations:

    a centre moves back by x    M′_c = Σ T_cab Y_a(x) M_b, and its transpose for local series
    moments are seen from x     N_a = (−1)^(degree of a) Σ T_cab (r⁻ᵏ Y_c / (l + k))(x) M_b

Arrays of moments and series are (balls or boxes, harmonics, columns).

References
----------
Greengard and Rokhlin, J. Comput. Phys. 73 (1987) 325.
"""
