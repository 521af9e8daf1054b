"""One leapfrog step of weakly compressible SPH, as three passes over pairs of particles.

PySPH translates these methods to Cython. It fills each argument by its name (`d_` is of the
particle, `s_` of its neighbours), so they can have no type annotations, and no comment on a `def`
line. `water` is 1 for a particle of water, and 0 for a solid one.

The kernel is Wendland's C2. With `e = max(1 - r / 2h, 0)`, it is `W = norm e^4 (5 - 4 e)`, and its
gradient is `-5 norm e^3 x_ij / h^2`. Written out in the loops, it is faster than PySPH's own.
"""

from math import sqrt

try:
    from compyle.api import declare
    from pysph.sph.equation import Equation
except ImportError:  # the module still loads, and the solver says how to install PySPH
    Equation = object


class Pass(Equation):
    """The constants that every pass needs. All particles have one smoothing length, `h`."""

    def __init__(self, dest, sources, *, h, norm, sound, density, gravity):
        self.h, self.sound, self.density, self.gravity = h, sound, density, gravity
        self.steepness, self.falloff, self.softening = -5 * norm / h**2, 0.5 / h, 0.01 * h**2
        super().__init__(dest, sources)


class WallPressure(Pass):
    """A solid particle takes the pressure of the water near it (Adami, Hu and Adams, 2012).

    `p_i = sum_j (p_j + rho_j (g - a_i) . x_ij) W_ij / sum_j W_ij`, and never a suction.
    """

    def initialize(self, d_idx, d_p, d_weight):
        d_p[d_idx] = 0.0
        d_weight[d_idx] = 1e-30

    # fmt: off
    def loop_all(
        self, d_idx, d_x, d_y, d_z, d_p, d_weight, d_au, s_x, s_y, s_z, s_p, s_rho, NBRS, N_NBRS
    ):
        # fmt: on
        i, j, k = declare("int", 3)
        i = d_idx
        for k in range(N_NBRS):
            j = NBRS[k]
            x, y, z = d_x[i] - s_x[j], d_y[i] - s_y[j], d_z[i] - s_z[j]
            e = max(1 - self.falloff * sqrt(x * x + y * y + z * z), 0.0)
            weight = e * e * e * e * (5 - 4 * e)
            d_p[i] += (s_p[j] - s_rho[j] * (d_au[i] * x + self.gravity * y)) * weight
            d_weight[i] += weight

    def post_loop(self, d_idx, d_p, d_rho, d_m, d_volume, d_weight):
        d_p[d_idx] = max(d_p[d_idx] / d_weight[d_idx], 0.0)
        d_rho[d_idx] = self.density + d_p[d_idx] / (self.sound * self.sound)
        d_volume[d_idx] = d_m[d_idx] / d_rho[d_idx]


class Momentum(Pass):
    """Accelerate the water for a whole step, and move it for half of one.

    `du_i/dt = g - drag_i u_i - sum_j m_j ((p_i + p_j) / (rho_i rho_j) + Pi_ij) grad W_ij`

    `Pi` is Monaghan's artificial viscosity, between particles of water only, so that walls slip.
    `(fx, fy)` is the force that a particle puts on the structure.
    """

    def __init__(self, dest, sources, *, viscosity, **constants):
        super().__init__(dest, sources, **constants)
        self.viscosity = viscosity * self.h * self.sound * self.density

    def initialize(self, d_idx, d_au, d_av, d_aw, d_fx, d_fy):
        d_au[d_idx] = 0.0
        d_av[d_idx] = -self.gravity
        d_aw[d_idx] = 0.0
        d_fx[d_idx] = 0.0
        d_fy[d_idx] = 0.0

    # fmt: off
    def loop_all(
        self, d_idx, d_x, d_y, d_z, d_u, d_v, d_w, d_au, d_av, d_aw, d_fx, d_fy, d_p, d_rho,
        d_volume, s_x, s_y, s_z, s_u, s_v, s_w, s_p, s_volume, s_water, s_structure, NBRS, N_NBRS,
    ):
        # fmt: on
        i, j, k = declare("int", 3)
        i = d_idx
        ax, ay, az, fx, fy = 0.0, 0.0, 0.0, 0.0, 0.0
        for k in range(N_NBRS):
            j = NBRS[k]
            x, y, z = d_x[i] - s_x[j], d_y[i] - s_y[j], d_z[i] - s_z[j]
            r2 = x * x + y * y + z * z
            e = max(1 - self.falloff * sqrt(r2), 0.0)
            parting = x * (d_u[i] - s_u[j]) + y * (d_v[i] - s_v[j]) + z * (d_w[i] - s_w[j])
            viscous = s_water[j] * self.viscosity * parting / (r2 + self.softening)
            push = (viscous - d_p[i] - s_p[j]) * s_volume[j] * self.steepness * e * e * e
            ax, ay, az = ax + push * x, ay + push * y, az + push * z
            fx, fy = fx - s_structure[j] * push * x, fy - s_structure[j] * push * y
        d_au[i] += ax / d_rho[i]
        d_av[i] += ay / d_rho[i]
        d_aw[i] += az / d_rho[i]
        d_fx[i] += fx * d_volume[i]
        d_fy[i] += fy * d_volume[i]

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
        super().__init__(dest, sources, **constants)
        self.diffusion = 2 * diffusion * self.h * self.sound
        self.lapse = self.density * self.gravity / self.sound**2

    def initialize(self, d_idx, d_arho):
        d_arho[d_idx] = 0.0

    # fmt: off
    def loop_all(
        self, d_idx, d_x, d_y, d_z, d_u, d_v, d_w, d_arho, d_rho,
        s_x, s_y, s_z, s_u, s_v, s_w, s_rho, s_volume, s_water, NBRS, N_NBRS,
    ):
        # fmt: on
        i, j, k = declare("int", 3)
        i = d_idx
        rate = 0.0
        for k in range(N_NBRS):
            j = NBRS[k]
            x, y, z = d_x[i] - s_x[j], d_y[i] - s_y[j], d_z[i] - s_z[j]
            r2 = x * x + y * y + z * z
            e = max(1 - self.falloff * sqrt(r2), 0.0)
            parting = x * (d_u[i] - s_u[j]) + y * (d_v[i] - s_v[j]) + z * (d_w[i] - s_w[j])
            excess = s_water[j] * (d_rho[i] - s_rho[j] + self.lapse * y)
            spread = self.diffusion * excess * r2 / (r2 + self.softening)
            rate += (d_rho[i] * parting + spread) * s_volume[j] * self.steepness * e * e * e
        d_arho[i] += rate

    def post_loop(self, d_idx, d_x, d_y, d_z, d_u, d_v, d_w, d_p, d_rho, d_m, d_volume, d_arho, dt):
        d_rho[d_idx] += dt * d_arho[d_idx]
        d_volume[d_idx] = d_m[d_idx] / d_rho[d_idx]
        d_p[d_idx] = self.sound * self.sound * (d_rho[d_idx] - self.density)
        d_x[d_idx] += 0.5 * dt * d_u[d_idx]
        d_y[d_idx] += 0.5 * dt * d_v[d_idx]
        d_z[d_idx] += 0.5 * dt * d_w[d_idx]
