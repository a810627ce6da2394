"""Two square systems of the United States economy, from the GAMS model library."""

from types import SimpleNamespace as Data

import jax.numpy as jnp
import numpy as np
from jax import Array


def ers82mcp(z: Array, d: Data) -> Array:
    p, pd, pe, pk, pva, px, e, x, xd, xxd, inter, cd, gd, dst, dk, inv = z[:160].reshape(16, 10)
    pm, m, pwe, use, wf, yf, yinst, yh, totals = jnp.split(
        z[160:], np.cumsum([9, 9, 3, 22, 3, 3, 3, 3])
    )
    exr, tariff, indtax, netsub, sstax, enttax, hhtax, deprecia, entsav = totals[:9]
    hhsav, gr, govsav, savings, fxdinv, invest, gnp, rgnp = totals[9:]
    in_use = d.wfdist > 0
    u = jnp.zeros((10, 3)).at[in_use].set(use)
    paid, world = wf * d.wfdist * u, jnp.concatenate([pwe, jnp.ones(7)])
    profit, net = yf[1] + d.gent - deprecia, yh * (1 - d.htax)
    composite = d.ac * (d.delta * m**-d.rhoc + (1 - d.delta) * xxd[:9] ** -d.rhoc) ** (-1 / d.rhoc)
    rows = [
        p * x - pd * xxd - jnp.append(pm * m, 0),
        x - inter - cd - gd - inv - dst,
        pe - world * exr,
        pk - p @ d.imat,
        pva - px * (1 - d.itax) + p @ d.io,
        px * xd - pd * xxd - pe * e,
        e - xxd * (pe * (1 - d.gamma) / (pd * d.gamma)) ** (1 / (d.rhot - 1)),
        x - jnp.append(composite, xxd[9]),
        xd - d.ad * (jnp.where(in_use, u, 1) ** d.alpha).prod(1),
        xd - d.at * (d.gamma * e**d.rhot + (1 - d.gamma) * xxd**d.rhot) ** (1 / d.rhot),
        inter - d.io @ xd,
        p * cd - d.cles @ ((1 - d.mps) * net),
        gd - d.gles * d.gdtot,
        dst - d.dstr * xd,
        pk * dk - d.kish * fxdinv,
        inv - d.imat @ dk,
        pm - d.pwm * exr * (1 + d.tm),
        m / xxd[:9] - (pd[:9] * d.delta / (pm * (1 - d.delta))) ** (1 / (1 + d.rhoc)),
        e[:3] - d.e0 / pwe**3,
        (paid - (xd * pva)[:, None] * d.alpha)[in_use],
        u.sum(0) - d.fs,
        yf - paid.sum(0),
        yinst - jnp.stack([yf[0] - sstax, profit - entsav - enttax, yf[2]]),
        yh - d.shares @ yinst - d.remit * d.rhsh * exr - d.hht * d.thsh,
        d.pwm @ m - world @ e - d.fsav - d.remit - d.fbor,
        tariff - exr * (d.tm * d.pwm) @ m,
        indtax - (d.itax * px) @ xd,
        netsub,
        sstax - d.sstr * yf[0],
        enttax - d.etr * profit,
        hhtax - d.htax @ yh,
        deprecia - (d.depr * pk) @ u[:, 1],
        entsav - d.esr * (profit - enttax),
        hhsav - d.mps @ net,
        gr - (tariff - netsub + indtax + hhtax + sstax + enttax + d.fbor * exr),
        gr - (p @ gd + govsav + d.gent + d.hht),
        savings - (hhsav + govsav + deprecia + d.fsav * exr + entsav),
        fxdinv - invest + dst @ p,
        d.pindex - gnp / rgnp,
        gnp - (pva @ xd + indtax + tariff - netsub),
        rgnp - (cd + dst + inv + gd + e).sum() + (1 - d.tmreal) @ m,
    ]
    return jnp.hstack(rows)


def gemmcp(z: Array, d: Data) -> Array:
    (py, pv, y, v), (pc, c) = z[:76].reshape(4, 19), z[76:112].reshape(2, 18)
    pls, pcc, pw, pcp, pg, w, cc, cp, ls, total, own = z[112:255].reshape(11, 13)
    pl, pk, pgc, pt, pfx, g, invest, km, gov = z[255:]
    now, saving, pn, ps = d.R[:17], d.R[17], pc[:17], pc[17]
    private = now.sum(0)
    current = private + d.public
    full, work = current + d.leisure, d.sl / (1 + d.ti)
    added = d.L * (1 + d.tl) + d.K * (1 + d.tk)
    G = d.gdl + d.gtl + d.gdk + d.gd.sum()
    spent = G + d.grant.sum()

    def T(price: Array) -> Array:
        return jnp.where(d.ekl == 1, jnp.log(price), price ** (1 - d.ekl))

    labor, capital = v * d.L * (pv / pl) ** d.ekl, v * d.K * (pv / pk) ** d.ekl
    imports = d.vm * (py / pfx) ** 0.465 - d.vx * (pfx / py) ** 10
    demand = jnp.append(now @ (cp * pcp**0.5) / pn**0.5, invest * saving.sum())
    tax = d.pit * pt + d.ti * (d.sk * (pk - pt) - work * pt)
    levies = pl * (d.tl @ labor + g * d.gtl) + pk * d.tk @ capital
    levies += (d.ty * d.Y * py) @ y + (d.tc * d.C * pc) @ c
    holdings = d.other_l * pl + (d.other_k + invest * d.gsk) * pk - d.other @ pc + d.gse @ py
    income = invest * (pk * d.sk - ps * saving) + pls * (work + d.leisure) - tax + pt * d.grant
    capital_supply = invest * (d.sk.sum() + d.gsk) + d.other_k + km * d.sk.sum()
    rows = [
        d.Y * y + imports + d.gse - d.A @ y - d.Z @ c - d.gd * g,
        v - y,
        added * pv + py @ d.A - d.Y * (1 - d.ty) * py,
        d.L * (1 + d.tl) * T(pl) + d.K * (1 + d.tk) * T(pk) - added * T(pv),
        d.C * c - d.other - demand,
        py @ d.Z - d.C * (1 - d.tc) * pc,
        d.leisure * (1 - w * (pw / pls) ** d.el) + work * (1 - ls),
        cc - w * (pw / pcc) ** d.el,
        w - total / pw,
        cp - cc * (pcc / pcp) ** 0.5,
        g - cc * (pcc / pg) ** 0.5,
        current * pcc ** (1 - d.el) + d.leisure * pls ** (1 - d.el) - full * pw ** (1 - d.el),
        d.public * pg**0.5 + private * pcp**0.5 - current * pcc**0.5,
        pn**-0.5 @ now - private * pcp**-0.5,
        pls - pl,
        full * total - (full - d.public) * own - d.public * pg * g,
        (full - d.public) * own - income,
        d.sl @ ls + d.other_l - labor.sum() - g * d.gdl,
        capital_supply - capital.sum() - g * d.gdk,
        pt * d.grant.sum() + G * pgc * g - spent * gov,
        pt - (pn @ now).sum() / private.sum(),
        imports.sum() + km * d.sk.sum(),
        pl * (d.gdl + d.gtl) + pk * d.gdk + d.gd @ py - G * pgc,
        ps - pk,
        km - 1 + (pfx / pk) ** 0.25,
        spent * gov - holdings - levies - (tax + d.ti * work * ls * pls).sum(),
    ]
    return jnp.hstack(rows)
