"""Every hand-set constant of the estimators, once, with the reason for its value.

The accuracy benchmark is the judge of any change. "Standard units" are those of `_data.scaling`.
A z-score is an estimate over its standard error. The criterion is −2·log of a probability.
"""

# --- Sizes ---

FEW_ROWS = 500  # all their pairs are cheap, and a likelihood on so few is not yet normal
MANY_ROWS = 5000  # the search sees this many by default; more seldom change its answer
PLENTY_ROWS = 40_000  # enough to set units, to place k-means and to show a group of 0.1%
HANDFUL = 10  # the fewest rows for each term in a sample, and the most values of a "discrete" y
SMALLEST_GROUP = 3  # rows; two points always lie close to some line
MAX_GROUPS = 30  # the search's time grows with the cube of the number
MAX_ITER = 1000  # of any loop that should converge; it is there so that the loop ends

# --- Standard units ---

GRID = 2.0**-30  # rounding to it removes the last-digit noise that a change of units leaves
SMALLEST_SCALE = 1e-6  # of noise; an exact fit gets this, which is well above the grid
FAR = 10.0  # robust standard deviations, beyond which a lone row is a stray
NEGLIGIBLE = 0.02  # of a whole: a direction's variance, a group's rows, a pile at a limit

# --- Paths ---

NEIGHBOURS = 15  # as in Touw, Groenen and Terada's convex clustering
TINY_SHARE = 0.03  # of the rows; smaller groups on a path are mostly the noise's tails
MIN_COVERAGE = 0.7  # of the rows, by groups that are not tiny, for a partition to be proposed
NEAR_PAIRS = 0.15  # the share of all pairs that lies within a group, if there are up to six
ROW_BYTES, EDGE_BYTES = 2500, 250  # over a whole path, as measured

# --- Evidence ---

PROMISING = 2.0  # a z-score below which a new parameter cannot pay the criterion's charge
PLAIN = 3.0  # a z-score that chance all but never gives
SURE = 0.9  # a membership that counts as certain
NOTABLE = 8.0  # a difference in the criterion: odds of about 50 to 1
# Of the test that a skew's edge runs along its median. A miss gives false slopes, but a false alarm
# only wider intervals.
SHIFT_LEVEL = 0.05
# Twice the log prior odds against groups of like size that have one coefficient each. Their
# valleys are a sharp test, so the criterion can be lenient. This sets the balance between missed
# and false groups at about 100 rows.
EVEN_GROUPS = -11.0
FURTHER_GROUP = 3.0  # the same against each group beyond two, which has many rows to pick from
DOUBT_COST = 35.0  # a parameter counts twice in the errors if one row in this many is misplaced

# --- Priors, which keep estimates finite and stop a group from collapsing onto a few rows ---

EVEN_ROWS = 5.0  # that a Dirichlet prior adds to each group, if groups are of like size
UNEVEN_ODDS = 0.1  # that they are not; the flat prior then leaves room for a rare group
GATE_PRECISION = 0.1  # a column may move the log-odds of the shares by about 3
COEFFICIENT_PRECISION = 0.03  # a column may move a log rate or the log-odds by about 6
NOISE_PRECISION = 4.0  # groups' scales, and the two sides of skewed noise, are within about e^±½
NOISE_LIMIT = 2.0  # and within e^±2 at the very most
LIGHTEST_TAIL = 0.005  # 1/ν of t noise that is all but normal; the heaviest is Cauchy's, 1
USUAL_TAIL = 0.15  # where climbs start: robust, and efficient for normal noise

# --- The search ---

SHORT_RUN = 3  # steps after which seeds are compared
FINALISTS = 2  # seeds of a batch that are refined in full, whatever their score
SAME_MAXIMUM = 0.5  # in the criterion
TRIALS = 200  # random planes through a few rows; one of them then lies within a third of the rows
LONGEST_STEP = 2.0  # in a log rate or log-odds, beyond which Newton's method may overshoot

# --- Units ---

NODES = 9  # of the quadrature over one effect; errors are then about 1e-4 a unit on yes-or-no rows
OWN_SHRINKAGE = 0.1  # of a typical unit's information; it settles what a short unit leaves open

# --- Valleys ---

WINDOW = 0.8  # of the distance from a dip to the nearer peak; wider ones would overlap too much
GULF = 4.0  # noise scales on either side of a gap that needs no test
FAIR_VALLEY = 1.2  # the z-score that earns just EVEN_GROUPS; plainer valleys earn more
PER_VALLEY = 0.4  # the least of k z-scores is low by about this times log k, by chance
COMB = 4.5  # the z-score of several valleys together that no single peak shows
CLUMPS = 6.0  # that of a valley in x alone, across which a curve has no rows to follow
ROWS_PER_EVIDENCE = 1600  # a valley's z-score must reach the root of the rows over this
THIN = 2.5  # for each dimension: how many times thinner background is than a cluster

# --- Clusters ---

LASTING = 4.0  # the evidence of a border on the path; a round cloud reaches it 1 time in 30
CHAIN_WIDTH = 4.5  # about what rows in single file have, with ten neighbours each
FAINTEST_EDGE = 1e-4  # so that the path ends; a cluster behind such edges lasts long enough
FEW_COLUMNS = 3  # so few cannot drown clusters in noise, and strays can fill their box
MOST_STRAYS = 0.3  # of the rows; a larger background could swallow a flat cluster

# --- Regions of a graph ---

BORDER_COST = 1.0  # in the criterion, of an edge on a border; at 0.7, noise begins to make regions
REGION_PRECISION = 0.25  # without a prior, a few sites can have wild coefficients that cancel
LEAST_LAM = 0.4  # of the noise's scale; a smaller λ only fits the noise
PATCHES = 1000  # the most nodes on the path; borders are then drawn among all the sites

# --- The published estimators, as their papers set them or as we read them ---

RIDGE_LAM = 1e-3  # Chen's λ*
MINOR_SHARE = 0.25  # of the larger groups' mean size, below which a group is a clump of outliers
FIRST_SHIFTED, SHIFT_LAM_RATIO = 0.1, 0.9  # of the rows; and from one λ to the next
SPARSITY_LAMS = 20  # Cheng's grid, which also spans this ratio; twice as many for fusion
KINK_WIDTH = 0.1  # robust standard deviations; with a true kink, false columns get in
WEIGHTED_LAMS = 12  # on Liu's paths; half as many bisections then find a number of groups
PILOT_LAM = 0.3  # of a typical row's force, shared among its edges
PILOT_NEIGHBOURS, NEIGHBOUR_BOOST = 5, 10.0  # Liu's "nearest" weights
BORDER_SHARE = 0.15  # of the rows, at most, may be in doubt about their side of a threshold
