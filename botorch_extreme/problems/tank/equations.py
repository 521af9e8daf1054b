"""One leapfrog step of weakly compressible SPH, as three passes over pairs of particles.

PySPH translates these methods to Cython. It fills each argument by its name (`d_` is the particle,
`s_` its neighbour, capitals are terms of the pair), so they can have no type annotations, and no
comment on a `def` line. `water` is 1 for a particle of water, and 0 for a solid one.
"""

try:
    from pysph.sph.equation import Equation
except ImportError:  # the module still loads, and the solver says how to install PySPH
    Equation = object


class Pass(Equation):
    """The constants that every pass needs. All particles have one smoothing length, `h`."""

    def __init__(self, dest, sources, *, h, sound, density, gravity):
        self.h, self.sound, self.density, self.gravity = h, sound, density, gravity
        super().__init__(dest, sources)


class WallPressure(Pass):
    """A solid particle takes the pressure of the water near it (Adami, Hu and Adams, 2012).

    `p_i = sum_j (p_j + rho_j (g - a_i) . x_ij) W_ij / sum_j W_ij`, and never a suction.
    """

    def initialize(self, d_idx, d_p, d_weight):
        d_p[d_idx] = 0.0
        d_weight[d_idx] = 1e-30

    def loop(self, d_idx, s_idx, d_p, d_weight, d_au, s_p, s_rho, XIJ, WIJ):
        head = d_au[d_idx] * XIJ[0] + self.gravity * XIJ[1]
        d_p[d_idx] += (s_p[s_idx] - s_rho[s_idx] * head) * WIJ
        d_weight[d_idx] += WIJ

    def post_loop(self, d_idx, d_p, d_rho, d_weight):
        d_p[d_idx] = max(d_p[d_idx] / d_weight[d_idx], 0.0)
        d_rho[d_idx] = self.density + d_p[d_idx] / (self.sound * self.sound)


class Momentum(Pass):
    """Accelerate the water for a whole step, and move it for half of one.

    `du_i/dt = g - drag_i u_i - sum_j m_j ((p_i + p_j) / (rho_i rho_j) + Pi_ij) grad W_ij`

    `Pi` is Monaghan's artificial viscosity, between particles of water only, so that walls slip.
    `(fx, fy)` is the force that a particle puts on the structure.
    """

    def __init__(self, dest, sources, *, viscosity, **constants):
        self.viscosity = viscosity
        super().__init__(dest, sources, **constants)

    def initialize(self, d_idx, d_au, d_av, d_aw, d_fx, d_fy):
        d_au[d_idx] = 0.0
        d_av[d_idx] = -self.gravity
        d_aw[d_idx] = 0.0
        d_fx[d_idx] = 0.0
        d_fy[d_idx] = 0.0

    # fmt: off
    def loop(
        self, d_idx, s_idx, d_au, d_av, d_aw, d_fx, d_fy, d_m, d_p, d_rho,
        s_m, s_p, s_rho, s_water, s_structure, XIJ, VIJ, R2IJ, DWIJ,
    ):
        # fmt: on
        parting = XIJ[0] * VIJ[0] + XIJ[1] * VIJ[1] + XIJ[2] * VIJ[2]
        strain = s_water[s_idx] * parting / (R2IJ + 0.01 * self.h * self.h)
        viscous = self.viscosity * self.h * self.sound * self.density * strain
        push = s_m[s_idx] * (viscous - d_p[d_idx] - s_p[s_idx]) / (d_rho[d_idx] * s_rho[s_idx])
        d_au[d_idx] += push * DWIJ[0]
        d_av[d_idx] += push * DWIJ[1]
        d_aw[d_idx] += push * DWIJ[2]
        if s_structure[s_idx] > 0:
            d_fx[d_idx] -= d_m[d_idx] * push * DWIJ[0]
            d_fy[d_idx] -= d_m[d_idx] * push * DWIJ[1]

    def post_loop(self, d_idx, d_x, d_y, d_z, d_u, d_v, d_w, d_au, d_av, d_aw, d_drag, dt):
        kept = 1 / (1 + dt * d_drag[d_idx])
        d_u[d_idx] = kept * (d_u[d_idx] + dt * d_au[d_idx])
        d_v[d_idx] = kept * (d_v[d_idx] + dt * d_av[d_idx])
        d_w[d_idx] = kept * (d_w[d_idx] + dt * d_aw[d_idx])
        d_x[d_idx] += 0.5 * dt * d_u[d_idx]
        d_y[d_idx] += 0.5 * dt * d_v[d_idx]
        d_z[d_idx] += 0.5 * dt * d_w[d_idx]


class Continuity(Pass):
    """Advance the density and the pressure for a whole step, and move the water the other half.

    `drho_i/dt = sum_j (rho_i u_ij + 2 delta h c excess_ij x_ij / r_ij^2) . grad W_ij m_j / rho_j`

    `excess` is the difference in density less its hydrostatic part, so that the diffusion leaves
    still water alone (Fourtakas and others, 2019). The pressure is `c^2 (rho - rho_0)`.
    """

    def __init__(self, dest, sources, *, diffusion, **constants):
        self.diffusion = diffusion
        self.lapse = constants["density"] * constants["gravity"] / constants["sound"] ** 2
        super().__init__(dest, sources, **constants)

    def initialize(self, d_idx, d_arho):
        d_arho[d_idx] = 0.0

    def loop(self, d_idx, s_idx, d_arho, d_rho, s_m, s_rho, s_water, XIJ, VIJ, R2IJ, DWIJ):
        closing = VIJ[0] * DWIJ[0] + VIJ[1] * DWIJ[1] + VIJ[2] * DWIJ[2]
        slope = XIJ[0] * DWIJ[0] + XIJ[1] * DWIJ[1] + XIJ[2] * DWIJ[2]
        excess = s_water[s_idx] * (d_rho[d_idx] - s_rho[s_idx] + self.lapse * XIJ[1])
        spread = 2 * self.diffusion * self.h * self.sound * excess / (R2IJ + 0.01 * self.h * self.h)
        d_arho[d_idx] += (d_rho[d_idx] * closing + spread * slope) * s_m[s_idx] / s_rho[s_idx]

    def post_loop(self, d_idx, d_x, d_y, d_z, d_u, d_v, d_w, d_p, d_rho, d_arho, dt):
        d_rho[d_idx] += dt * d_arho[d_idx]
        d_p[d_idx] = self.sound * self.sound * (d_rho[d_idx] - self.density)
        d_x[d_idx] += 0.5 * dt * d_u[d_idx]
        d_y[d_idx] += 0.5 * dt * d_v[d_idx]
        d_z[d_idx] += 0.5 * dt * d_w[d_idx]
