"""The one table of known columns. A header means the same in every format, whatever the other headers are."""

ALIASES = {
    "link": "link_id id arc arc_id edge edge_id link_no link_number",
    "from": "from_node from_node_id from_id init_node tail tail_node start_node source a_node node_a origin start u i "
    "from_terminal from_place",
    "to": "to_node to_node_id to_id term_node head head_node end_node target b_node node_b destination end v j "
    "to_terminal to_place",
    "free_flow_time": "fftt fft t0 free_time ff_time free_flow_travel_time travel_time time vdf_fftt vdf_fftt1",
    "capacity": "cap link_capacity",
    "b": "alpha bpr_alpha bpr_b vdf_alpha vdf_alpha1",
    "power": "beta exponent bpr_beta bpr_power vdf_beta vdf_beta1",
    "length": "distance dist len link_length arc_length length_m length_km length_mi length_ft",
    "toll": "charge fee vdf_toll vdf_toll1",
    "vdf_capacity": "vdf_cap vdf_cap1",
    "lane_capacity": "capacity_per_lane lane_cap",
    "lanes": "number_of_lanes num_lanes nlanes",
    "free_speed": "free_flow_speed speed speed_kph speed_kmh speed_mph",
    "peak_load_factor": "plf vdf_plf vdf_plf1",
    "preload": "vdf_preload vdf_preload1",
    "cost_function": "vdf_type vdf_type1",
    "conic_a": "conical_a conical_alpha",
    "conic_b": "conical_b conical_beta",
    "direction": "dir",
    "allowed_uses": "allowed_use vdf_allowed_uses1",
    "modes": "allowed_modes",
    "facility_type": "link_type_name road_type road_class",
    "link_type": "type",
    "geometry": "wkt geom the_geom shape",
    "is_centroid": "centroid",
    "from_link": "in_link from_link_id",
    "to_link": "out_link to_link_id",
    "via": "via_node at",
    "penalty": "turn_penalty",
    "banned": "ban prohibited banned_links",
    "class": "user_class vehicle_class class_name",
    "value_of_time": "vot",
    "pce": "pcu",
    "node": "node_id id node_name osmid",
    "x": "x_coord x_coordinate lon lng long longitude easting",
    "y": "y_coord y_coordinate lat latitude northing",
    "origin": "o orig o_zone_id o_zone origin_zone origin_id from_zone from_zone_id origin_node o_node_id from_node "
    "from source",
    "destination": "d dest d_zone_id d_zone destination_zone destination_id to_zone to_zone_id destination_node "
    "d_node_id to_node to target",
    "demand": "trips volume flow od_flow",
    "slot": "time_slot period",
    "probability": "prob accident_probability accident_probabilities acc_prob",
    "consequence": "consequences accident_consequence accident_consequences",
    "trucks": "truck_count number_of_trucks vehicles",
    "type": "material hazmat_type",
    "service": "service_id",
    "departure": "departs depart departure_time dep",
    "arrival": "arrives arrive arrival_time arr",
    "order": "order_id",
    "release": "release_time ready",
    "due": "due_time due_date deadline",
    "containers": "quantity number_of_containers",
    "bidder": "bidder_id",
    "bid": "bid_id",
    "start": "start_time",
    "end": "end_time",
    "minutes": "travel_minutes travel_time time duration",
}

# Aliases that files also use for other things, without their punctuation. They give way to any other alias.
VAGUE = {"id", "osmid", "nodename", "i", "j", "time", "traveltime", "speed", "shape"}

# Link columns that may be given for each direction, as `capacity_ab` and `capacity_ba`, or `ab_capacity`.
DIRECTIONAL = (
    *("free_flow_time", "capacity", "lane_capacity", "lanes", "free_speed", "b", "power", "slope", "preload"),
    *("toll", "tollable", "collection_cost"),
)
SIDES = ("ab", "ba")

# Link columns of other programs that would change the answer and are not read, with the values that would not.
UNREAD = {
    r"(vdf_)?phf1?": ("1",),
    r"vdf_(fftt|cap)([2-9]|\d\d)": (),
    r"vdf_a|vdf_penalty1?|penalty|fixed_cost|additional_cost": ("0",),
    r"(vdf_)?toll_?[a-z]{3,}\d?": ("0",),
    r"(is_)?(closed|blocked|banned)": ("0", "false", "no"),
    r"(is_)?(open|active|enabled)": ("1", "true", "yes"),
}


def aliases(name: str) -> list[str]:
    base, _, side = name.rpartition("_")
    if side in SIDES and base in DIRECTIONAL:
        return [form for alias in (base, *aliases(base)) for form in (f"{alias}_{side}", f"{side}_{alias}")]
    return ALIASES.get(name, "").split()
