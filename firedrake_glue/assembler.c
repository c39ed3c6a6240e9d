/* Adding element matrices to an AIJ matrix whose pattern holds them in whole blocks.

   MatSetValues searches a row for each entry. Here one search serves all the components of two nodes, and all
   later assemblies. */
#include <petscmat.h>

/* The rows or the columns of a run of element matrices. */
typedef struct {
  PetscInt        arity, width; /* the nodes of an element, and the unknowns at a node */
  const PetscInt *nodes;        /* the local ones of each element */
  const PetscInt *numbers;      /* the global number of each local unknown */
  const double   *is_free;      /* zero for a local unknown with a Dirichlet condition */
} Side;

/* Look an element's unknowns up, and return whether all are in this rank's range. */
static int gather(const Side *side, size_t element, PetscInt start, PetscInt end, PetscInt *numbers, double *is_free)
{
  int is_owned = 1;

  for (PetscInt i = 0, k = 0; i < side->arity; i++) {
    const size_t first = (size_t)side->nodes[element * side->arity + i] * side->width;

    for (PetscInt c = 0; c < side->width; c++, k++) {
      numbers[k] = side->numbers[first + c];
      is_free[k] = side->is_free[first + c];
      is_owned &= start <= numbers[k] && numbers[k] < end;
    }
  }
  return is_owned;
}

/* Return the place of a column that a sorted row is known to hold. This takes no branch, so that searches overlap. */
static inline PetscInt place_of(PetscInt column, const PetscInt *row, PetscInt length)
{
  PetscInt place = 0;

  for (PetscInt half; (half = length / 2); length -= half) place += half & -(PetscInt)(row[place + half] <= column);
  return place;
}

/* The same, given where it was last time, which is updated. A place that is too large to keep is sought each time. */
static inline PetscInt hinted_place(PetscInt column, const PetscInt *row, PetscInt length, uint16_t *hint)
{
  const PetscInt place = row[*hint] == column ? *hint : place_of(column, row, length);

  *hint = (uint16_t)place;
  return place;
}

/* Add a node's rows of an element matrix to those of the matrix, which follow each other and have one length. */
static inline void add_node(PetscInt height, PetscInt width, PetscInt arity, const PetscInt *places, const double *restrict A, double *restrict rows, size_t length)
{
  for (PetscInt j = 0; j < arity; j++)
    for (PetscInt r = 0; r < height; r++)
      for (PetscInt c = 0; c < width; c++) rows[r * length + places[j] + c] += A[(r * arity + j) * width + c];
}

/* Add the element matrices, and leave zeros in their place. Each has a hint, at first zero, for each pair of nodes. */
PetscErrorCode add_elements(Mat matrix, size_t count, double *elements, uint16_t *hints, const Side *rows, const Side *columns)
{
  const PetscInt  height = rows->width, width = columns->width, arity = columns->arity;
  const PetscInt  m = rows->arity * height, n = arity * width;
  const PetscInt *starts, *indices;
  PetscInt        row_of[m], column_of[n], places[arity], row_start, row_end, column_start, column_end;
  double          keeps_row[m], keeps_column[n], *entries;
  Mat             own;

  PetscFunctionBeginUser;
  PetscCall(MatGetOwnershipRange(matrix, &row_start, &row_end));
  PetscCall(MatGetOwnershipRangeColumn(matrix, &column_start, &column_end));
  PetscCall(MatGetDiagonalBlock(matrix, &own));
  PetscCall(MatSeqAIJGetCSRAndMemType(own, &starts, &indices, &entries, NULL));
  for (size_t e = 0; e < count; e++) {
    double   *A       = elements + e * m * n;
    uint16_t *hint    = hints + e * rows->arity * arity;
    int       is_mine = gather(rows, e, row_start, row_end, row_of, keeps_row);

    is_mine &= gather(columns, e, column_start, column_end, column_of, keeps_column);
    for (PetscInt i = 0; i < m; i++)
      if (!keeps_row[i]) memset(A + i * n, 0, n * sizeof(double));
    for (PetscInt j = 0; j < n; j++)
      for (PetscInt i = 0; !keeps_column[j] && i < m; i++) A[i * n + j] = 0;
    if (!is_mine) PetscCall(MatSetValues(matrix, m, row_of, n, column_of, A, ADD_VALUES));
    for (PetscInt i = 0; is_mine && i < m; i += height) {
      const PetscInt start = starts[row_of[i] - row_start], length = starts[row_of[i] - row_start + 1] - start;

      for (PetscInt j = 0; j < arity; j++) places[j] = hinted_place(column_of[j * width] - column_start, indices + start, length, hint++);
#define ADD_NODE(h, w) add_node(h, w, arity, places, A + i * n, entries + start, length)
      /* The usual shapes are spelt out, so that their loops are unrolled. */
      if (height == 2 && width == 2) ADD_NODE(2, 2);
      else if (height == 3 && width == 3) ADD_NODE(3, 3);
      else if (height == 1 && width == 1) ADD_NODE(1, 1);
      else ADD_NODE(height, width);
    }
    memset(A, 0, m * n * sizeof(double));
  }
  PetscFunctionReturn(PETSC_SUCCESS);
}
