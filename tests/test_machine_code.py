"""The counter of a GPU's work, on machine code that is short enough to count by eye."""

from benchmarks import machine_code

# Three instructions, a loop of five that runs four times, and two more.
SUM_OF_FOUR = """
.text.sum_of_four:
    /*0000*/  S2R R0, SR_TID.X ;
    /*0010*/  CS2R R4, SRZ ;
    /*0020*/  MOV R1, RZ ;
.L_x_0:
    /*0030*/  LDG.E.64 R2, desc[UR4][R6.64] ;
    /*0040*/  IADD3 R1, R1, 0x8, RZ ;
    /*0050*/  ISETP.NE.AND P0, PT, R1, 0x20, PT ;
    /*0060*/  DADD R4, R4, R2 ;
    /*0070*/  @P0 BRA `(.L_x_0) ;
    /*0080*/  RED.E.ADD.F64.RN.STRONG.GPU desc[UR4][R8.64], R4 ;
    /*0090*/  EXIT ;
.L_x_1:
    /*00a0*/  BRA `(.L_x_1);
    /*00b0*/  NOP;
"""


def counted(listing):
    return dict(machine_code.of_one_thread(machine_code.kernels_in(listing)["sum_of_four"]))


def test_a_loop_counts_once_for_each_trip():
    assert counted(SUM_OF_FOUR) == {"slots": 3 + 4 * 5 + 2, "atomics": 1}


def test_a_loop_of_unknown_length_is_flagged():
    assert counted(SUM_OF_FOUR.replace("0x20", "R9")) == {"slots": 10, "atomics": 1, "uncounted": 1}


def test_a_compare_and_swap_loop_is_flagged():
    swapping = SUM_OF_FOUR.replace("LDG.E.64", "ATOMG.E.CAS.STRONG.GPU")
    assert counted(swapping) == {"slots": 10, "atomics": 2, "swap loops": 1}


def test_idle_lanes_count():
    step = "kernel=sums, profile_annotation=sums.1, blocks: {3, 2, 1}, threads/block: {40, 1, 1}"
    assert machine_code.launches_in(step) == {"sums.1": [("sums", 6 * 64)]}
