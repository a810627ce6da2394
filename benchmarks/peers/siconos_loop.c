/* Loops over a workload with Siconos numerics. The Jacobians are written by hand, by column. */
#include <math.h>
#include <stdlib.h>
#include <string.h>

#include "FrictionContactProblem.h"
#include "Friction_cst.h"
#include "LinearComplementarityProblem.h"
#include "MixedComplementarityProblem.h"
#include "NonSmoothDrivers.h"
#include "NumericsMatrix.h"
#include "SolverOptions.h"

static void kojshin(void *env, int n, double *x, double *f) {
  const double *k = env, a = x[0], b = x[1], c = x[2], d = x[3];
  f[0] = 3 * a * a + 2 * a * b + 2 * b * b + c + 3 * d - k[0];
  f[1] = 2 * a * a + a + b * b + 10 * c + 2 * d - k[1];
  f[2] = 3 * a * a + a * b + 2 * b * b + 2 * c + 9 * d - k[2];
  f[3] = a * a + 3 * b * b + 2 * c + 3 * d - k[3];
}

static void kojshin_jacobian(void *env, int n, double *x, NumericsMatrix *out) {
  const double a = x[0], b = x[1];
  const double columns[16] = {6 * a + 2 * b, 4 * a + 1, 6 * a + b, 2 * a,
                              2 * a + 4 * b, 2 * b,     a + 4 * b, 6 * b,
                              1,             10,        2,         2,
                              3,             2,         9,         3};
  memcpy(out->matrix0, columns, sizeof columns);
}

static const double BETA[10] = {1.2, 1, 0.9, 0.6, 1.5, 1, 0.7, 1.1, 0.95, 0.75}, GAMMA = 1.2;

static double sum(int n, const double *q) {
  double total = 0;
  for (int i = 0; i < n; i++) total += q[i];
  return total;
}

static void cournot(void *env, int n, double *q, double *f) {
  const double *cost = env, total = sum(n, q), price = pow(5000 / total, 1 / GAMMA);
  for (int i = 0; i < n; i++)
    f[i] = cost[i] + pow(10 * q[i], 1 / BETA[i]) - price + q[i] * price / (GAMMA * total);
}

static void cournot_jacobian(void *env, int n, double *q, NumericsMatrix *out) {
  const double total = sum(n, q), slope = pow(5000 / total, 1 / GAMMA) / (GAMMA * total);
  for (int i = 0; i < n; i++) {
    const double shared = slope * (1 - q[i] * (1 + 1 / GAMMA) / total);
    for (int j = 0; j < n; j++) out->matrix0[i + n * j] = shared;
    out->matrix0[i + n * i] += slope + 10 / BETA[i] * pow(10 * q[i], 1 / BETA[i] - 1);
  }
}

static SolverOptions *make_options(int solver, double tol, int max_iterations) {
  SolverOptions *options = solver_options_create(solver);
  options->dparam[SICONOS_DPARAM_TOL] = tol;
  options->iparam[SICONOS_IPARAM_MAX_ITER] = max_iterations;
  return options;
}

/* In both loops, x holds the starts on entry and the answers on return. */
void solve_ncps(int solver, double tol, int count, int n, double *x, double *parameters) {
  SolverOptions *options = make_options(solver, tol, 50);
  MixedComplementarityProblem problem = {
      0, n, n == 4 ? kojshin : cournot, n == 4 ? kojshin_jacobian : cournot_jacobian,
      NM_create(NM_DENSE, n, n), NULL};
  double f[n];
  for (long i = 0; i < count; i++) {
    problem.env = parameters + i * n;
    mcp_driver(&problem, x + i * n, f, options);
  }
  NM_clear(problem.nabla_Fmcp);
  free(problem.nabla_Fmcp);
  solver_options_delete(options);
}

void solve_lcps(int solver, double tol, int count, int n, double *x, double *by_column, double *q) {
  SolverOptions *options = make_options(solver, tol, 1000);
  LinearComplementarityProblem problem = {n, NM_create_from_data(NM_DENSE, n, n, by_column), q};
  double f[n];
  for (long i = 0; i < count; i++) {
    problem.M->matrix0 = by_column + i * n * n;
    problem.q = q + i * n;
    memset(f, 0, sizeof f);
    linearComplementarity_driver(&problem, x + i * n, f, options);
  }
  free(problem.M);
  solver_options_delete(options);
}

/* Frictional contact by nonsmooth Gauss-Seidel. r holds the start on entry. */
void solve_contact(int dimension, int contacts, double tol, double *by_column, double *q,
                   double *mu, double *r, double *u) {
  const int n = dimension * contacts;
  const int solver = dimension == 2 ? SICONOS_FRICTION_2D_NSGS : SICONOS_FRICTION_3D_NSGS;
  SolverOptions *options = make_options(solver, tol, 10000);
  FrictionContactProblem problem = {dimension, contacts,
                                    NM_create_from_data(NM_DENSE, n, n, by_column), q, mu};
  (dimension == 2 ? fc2d_driver : fc3d_driver)(&problem, r, u, options);
  free(problem.M);
  solver_options_delete(options);
}
