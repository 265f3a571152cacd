"""The numbers that steer the search of a discovery, each with its reason.

They decide which models get fitted and how fast, and are no part of any model's evidence; priors are in `model/`.
"""

# Distances in evidence, in nats behind the best.
NEAR_PLANT = 1.5  # plants are cheap and many, so only these have their neighbours tried
CARRIES_WEIGHT = 5.0  # a model further behind has under 1%, so it is not finished or sampled
DOUBT_PER_TERM = 6.0  # a long equation may only imitate a short one, which the search has yet to reach
IN_REACH = 10.0  # what one more part, a term or a new start may make up; a gain of this size is worth a second try
COARSE_GRID = 20.0  # that halved nodes gain: their error could then have paid for a false term or part
ROUGH_REACH = 25.0  # by how much a survey's score, or a fit that still lacks terms or lags, can understate a model
CATCHING_UP = 0.1  # of the distance, that a change of terms must promise to make up
PLANT_REACH = 200.0  # the plants with a dead time, or those without, start far behind and gain much from each pole
PLANT_REACH_SHARE = 0.2  # of the leader's gain, by which it starts further behind on a long record

# To which a fit is climbed, in nats.
ROUGH = 0.3  # while the leader may still change
FINE = 0.03  # at last, when it sets probabilities

# Work, roughly in microseconds of one core. Where no equation is exact, rivals are endless.
BUDGET = 2e6  # for the models with a delay, and as much for those without
BUDGET_STEPS = 300  # and so many steps of the plain size, since those of large records cost more
SURVEY_WORK = 1e5  # of a survey, and of each cheap step of its proposals: large records get fewer starts

# Joint equations beside links. The cost of a path is its rows times its squared states, and `effort` scales each limit.
CHEAP_PATH = 1400  # so small a search is made whatever the links show
CHEAP_PLANTS = 16  # and so is one with this many paths from an input to an output
PATH_FOR_PRODUCTS = 30_000  # the links have products too, so those alone are worth only a search of moderate size
NEARLY_UNFORCED, MOSTLY_FORCED = 0.1, 0.3  # the forcing's share of a series' squared rate of change
FEW_SERIES = 3  # of which one that is little forced may follow the others exactly
GAIN_FROM_DELAYS = 0.15  # nats for each measurement that many delays must gain: on a smooth orbit a few come by chance
SURELY_IN_STEPS = 5.0  # nats: a flow is the safer reading, since its intervals span the samples on both sides

# Surveys.
WINDOWS = 70  # of the path, at least: fewer could not tell terms apart
MOST_WINDOWS = 240  # more would cost without changing the ranks
GAUSS_POINTS = 3  # in a window, which is about one degree of freedom of the path
OVERSAMPLING = 8  # of the path, so that straight lines read it well at any delay
COARSE_DELAYS = 90  # on a grid where each is dear: under a free curve, beside a second delay, or beyond the usual range
ZOOM = (0.0, -0.2, 0.2, -0.4, 0.4)  # of the grid's spacing: in chaos, a peak is narrower than that
SURVEY_DELAYS = 14  # of those at which chains end, that get all variants of the constants: a cycle has many aliases
CHAINS = 4  # that start from different terms, at one delay or about one fit
SURVEY_TERMS = 5  # in one equation; more come later, one at a time
FEW_VARIANTS = 5  # of a term's constants, over all delays
ALL_VARIANTS = 48  # and at the best of them
NAMING_VARIANTS = 12  # and in the place of a free curve
MILD_MISFIT = 2.5  # a temperature up to this changes the scale of the scores, but hardly the choice of terms
SMOOTHER_ERROR = 5.0  # a survey's forcing, in regressor errors: the smoother also rounds off what is sharp
FIT_ERROR = 0.25  # and on a fit's path, which is far better

# The constants of curves. A grid of them is too coarse to choose among curves.
TUNED_CURVES = 24  # that are zoomed in on, and each get an equation of their own
TUNING_STEPS = (0.2, 0.1, 0.05)  # in the logarithm of a constant
NARROW_PRIOR = 0.3  # a width under which a constant, such as a period, takes its steps in its own sds instead
COMPANIONS = 3  # terms without constants that join a curve meanwhile

# From proposals to fits.
SCREENED = 56  # proposals that take cheap steps, with the variances held
SCREENING_STEPS = 2  # the first only finds the path
SETTLING_STEPS = 8  # with the variances held, for a leader whose climb ended far from an optimum
REFINED = 8  # that go on to a whole fit; and fits whose neighbours are tried together
FEW = 3  # of the best of a kind that are followed up, where a ranking is rough: children, names, rows, starts
STARTS = 2  # of one form that are climbed, where the ranking is good
MOST_TERMS = 10  # in one state's equation: a longer one explains nothing

# Parts and rivals.
MOST_ORDER = 4  # of states for each measured one; a longer chain of lags is a delay in all but name
MOST_MODES = 8  # of a linear equation
PENCIL_WINDOW = 150  # nodes in a row of the Hankel matrix that finds them
TEXTBOOK_DELAYS = (2.0, 3.0)  # radians of the motion, at which a feedback oscillates; fitted whatever the scan says
DELAY_SHARES = (0.5, 0.7, 1.0)  # of a spring's delay, at which its damping is tried late too
FAST_LAG = 0.3  # radians of the motion: a lag that a simpler model would overlook
NOISE_MEMORIES = (0.0, 0.5, 0.7, 0.85, 0.93, 0.97, 0.99)  # each is tried from the one before
MOST_SLOW_NOISE = 0.35  # of a state's sd; slow noise that is larger is part of the process, and forcing describes it
NOISE_RESTART = 0.4  # e-folds that the noise is raised as it gets a memory: it would never grow again from near zero
ROOM = 0.03  # of the motion: forcing that lets a fit leave the optimum of its old form

# Seasons.
LINES = 3  # of the spectrum in the plain library, and harmonics of the strongest
LEAST_PERIOD = 4.5  # nodes; anything faster is the error of their grid
UNRESOLVED = 0.25  # cycles in the record, by which a line may miss a multiple of another and be its harmonic
RECURRING = 0.1  # of the motion: where the lines leave less, forcing at them would fit any mechanism

# The default range of the delay.
WIDEST_RANGE = 0.6  # of the longest record: the rest must be left to judge by
USUAL_BAND = 0.25  # of the longest delay that memory allows, which only a given range may use in full
LEAST_FEEDBACK = 1.5  # samples, where each is a node: a shorter feedback would only fit the error of that grid
MANY_RADIANS = 20.0  # of the motion; a range that holds more reaches far enough for any feedback

# Plants.
MOST_POLES = 6  # a longer chain of lags is a dead time in all but name
MOST_POLES_OF_A_PATH = 3  # where each input has its own, the forms multiply
MOST_POLES_WITH_A_NONLINEAR_RATE = 2  # with more, the measured output that it reads would only filter the disturbance
FIRST_SPEEDS = (0.1, 0.3, 1.0)  # of a first pole, in the record's time scale; and a later one's time, over the shortest
CANCELLED_SPEEDS = (0.1, 0.3, 3.0)  # of a new pole that a new zero nearly cancels, over the slowest so far
DAMPINGS = (0.03, 0.3)  # of a new resonance: one that rings, and one that does not
SCANNED = 30  # dead times across their range, and frequencies of a new resonance
SHARES_OF_A_DEAD_TIME = (1.0, 0.85, 0.7, 0.55, 0.4, 0.25)  # that may be left beside a new zero or pole
RINGING = 0.2  # a damping ratio, under which only a regression finds the poles
PLANT_FITS = 70  # the budget of one output, with a dead time and again without
RUNNERS_UP = 0.35  # of that, after which only the neighbours of the best with and without are tried
FEW_PLANT_FITS = 15  # where little is at stake: far behind an exact equation
PLANT_DRAWS = 128  # in one round of importance sampling; as many effective ones are enough
DRAW_ROUNDS = 5  # for the leader; a plant with less weight gets fewer
SAMPLED_CELLS = 400_000  # draws times rows in one round; on a long record the posterior is nearly normal
FEW_DRAWS = 15  # effective ones: with fewer, a plant's evidence is drawn again

# The mixture.
MOST_FITS = 24  # that get a weight
MOST_EDITS = 2  # terms by which a structure may differ from a fit, for its prediction to be trusted
ALIASES = 4  # longer delays on a steady cycle that are weighed
FAR_OUT = 10.0  # ranges of the record, beyond it: a free run that gets so far has run away
FREE_RUNS = 8  # of each draw at a time, since one that escapes only now and then would still upset a band
FREE_DRAWS = 128  # that are run: they show a share of runaways that reaches the end of a 95% band
CARRIED = 4  # fits that the rest of a long record is added to
