/* Cell-by-cell work of static condensation, compiled for each element.

   A cell has NI interior unknowns, then NS on its skeleton, in blocks of BS. Gaussian elimination of the
   interior leaves its NI rows in `upper` and its NI columns in `lower`: one array if SYMMETRIC.
   Its skeleton is NB blocks of the matrix, and on a periodic mesh may hold one unknown twice.
   It has NV vertices if there is a level of linear functions, and otherwise NV is 0. */
#include <petscmat.h>

#define N  (NI + NS)
#define NL (NV * BS)
/* Row k of cell c is stored from its diagonal on. Its entry j is at START(c, k) + j. */
#define START(c, k) ((c) * (NI * (2 * N - NI + 1) / 2) + (k) * (2 * N - (k) - 1) / 2)

/* Add Eᵀ S E to the linear level's matrix, where E acts on each component. */
static PetscErrorCode add_linear(double (*S)[NS], const double (*E)[NV], const PetscInt *vertices, Mat linear)
{
  double half[NL][NS], whole[NL][NL];

  PetscFunctionBeginUser;
  memset(half, 0, sizeof(half));
  memset(whole, 0, sizeof(whole));
  for (int i = 0; i < NS; i++)
    for (int v = 0; v < NV; v++)
      if (E[i / BS][v] != 0)
        for (int j = 0; j < NS; j++) half[v * BS + i % BS][j] += E[i / BS][v] * S[i][j];
  for (int j = 0; j < NS; j++)
    for (int v = 0; v < NV; v++)
      if (E[j / BS][v] != 0)
        for (int i = 0; i < NL; i++) whole[i][v * BS + j % BS] += half[i][j] * E[j / BS][v];
  PetscCall(MatSetValuesBlocked(linear, NV, vertices, NV, vertices, &whole[0][0], ADD_VALUES));
  PetscFunctionReturn(PETSC_SUCCESS);
}

/* Eliminate each cell's interior and add what remains to the skeleton matrix, and to the linear level's.
   `order` lists an element matrix's unknowns, interior first. */
PetscErrorCode condense(PetscInt cells, const double *elements, const PetscInt *order, const PetscInt *unknowns, const double *is_free, const PetscInt *blocks, double *upper, double *lower, Mat skeleton, const double (*embedding)[NV], const PetscInt *vertices, Mat linear)
{
  double (*W)[N], (*schur)[NS];

  PetscFunctionBeginUser;
  PetscCall(PetscMalloc2(N, &W, NS, &schur));
  for (size_t c = 0; c < (size_t)cells; c++) {
    const double *A = elements + c * N * N;
    double        keep[N]; /* zero for a Dirichlet unknown */

    for (int i = 0; i < N; i++) keep[i] = is_free[unknowns[c * N + i]];
    for (int i = 0; i < N; i++)
      for (int j = 0; j < N; j++) W[i][j] = keep[i] * keep[j] * A[order[i] * N + order[j]];
    /* Row by row, so that the row being reduced stays in cache. */
    for (int i = 1; i < N; i++) {
      double *restrict row = W[i];

      for (int k = 0; k < i && k < NI; k++) {
        const double *restrict pivot = W[k];
        const double factor          = (SYMMETRIC ? pivot[i] : row[k]) / pivot[k];

        for (int j = SYMMETRIC ? i : k + 1; j < N; j++) row[j] -= factor * pivot[j];
      }
    }
    for (int k = 0; k < NI; k++) {
      for (int j = k; j < N; j++) upper[START(c, k) + j] = W[k][j];
      if (!SYMMETRIC)
        for (int i = k; i < N; i++) lower[START(c, k) + i] = W[i][k];
    }
    for (int i = 0; i < NS; i++)
      for (int j = 0; j < NS; j++) schur[i][j] = SYMMETRIC && j < i ? W[NI + j][NI + i] : W[NI + i][NI + j];
    PetscCall(MatSetValuesBlocked(skeleton, NB, blocks + c * NB, NB, blocks + c * NB, &schur[0][0], ADD_VALUES));
    if (NV) PetscCall(add_linear(schur, embedding, vertices + c * NV, linear));
  }
  PetscCall(PetscFree2(W, schur));
  PetscFunctionReturn(PETSC_SUCCESS);
}

/* Apply the elimination to the right-hand side b, in place. */
int forward(PetscInt cells, const double *lower, const PetscInt *unknowns, double *b)
{
  for (size_t c = 0; c < (size_t)cells; c++) {
    double y[N];

    for (int i = 0; i < N; i++) y[i] = i < NI ? b[unknowns[c * N + i]] : 0;
    for (int k = 0; k < NI; k++) {
      const double *column = lower + START(c, k), factor = y[k] / column[k];

      for (int i = k + 1; i < N; i++) y[i] -= factor * column[i];
    }
    for (int i = 0; i < NI; i++) b[unknowns[c * N + i]] = y[i];
    for (int i = NI; i < N; i++) b[unknowns[c * N + i]] += y[i];
  }
  return 0;
}

/* Given x on the skeleton, and what `forward` left in the interiors, solve for the interiors in place. */
int backward(PetscInt cells, const double *upper, const PetscInt *unknowns, double *x)
{
  for (size_t c = 0; c < (size_t)cells; c++) {
    double y[N];

    for (int i = 0; i < N; i++) y[i] = x[unknowns[c * N + i]];
    /* The skeleton's part first, which reads the rows in their order and waits for no result. */
    for (int k = 0; k < NI; k++) {
      const double *row = upper + START(c, k);
      double        sum = 0;

      for (int j = NI; j < N; j++) sum += row[j] * y[j];
      y[k] -= sum;
    }
    for (int k = NI - 1; k >= 0; k--) {
      x[unknowns[c * N + k]] = y[k] /= upper[START(c, k) + k];
      for (int i = 0; i < k; i++) y[i] -= upper[START(c, i) + k] * y[k];
    }
  }
  return 0;
}
